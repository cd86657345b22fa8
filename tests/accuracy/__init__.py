"""The accuracy net: choices, errors and coverages, pinned for real and generated tables."""
