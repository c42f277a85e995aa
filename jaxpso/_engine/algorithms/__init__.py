"""The search algorithms. Start with `interface`, which all of them implement."""
