"""Seeded random models across the library's features, judged against independent solutions.

`draw` turns a seed into a model, `calls` gives it to the library, `references` solves it again,
and `verdict` compares the two. `python -m benchmarks.random_models` runs hundreds of seeds.
"""
