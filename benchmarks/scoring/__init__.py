"""The scoreboard: every recording and scenario, scored in one way."""
