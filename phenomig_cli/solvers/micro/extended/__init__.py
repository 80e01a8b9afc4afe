"""The engine for cells that follow rules, differ from each other, or have gamma speeds.

It shares its table of cells, its walls, streams and tallies with the paper's engine. It assumes
less: any rate may vary along a flight, and any weight with the heading.
"""
