"""Fading at constant cost per row.

Counts are stored divided by a running scale. Fading shrinks the scale alone, and a
new row adds its reciprocal. Before that could overflow, the scale is folded into
the counts and starts again at 1.
"""

SMALLEST_SCALE = 2.0**-256
