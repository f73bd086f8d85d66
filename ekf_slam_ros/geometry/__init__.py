"""Planar poses, rigid fits, the tangent plane for GPS and the frame tree."""
