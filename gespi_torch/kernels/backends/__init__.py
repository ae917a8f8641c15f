"""How the fast forms are compiled and run. They load Numba or Triton, so only those forms import them."""
