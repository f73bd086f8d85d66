"""Might the robot be elsewhere?"""
