"""The only code that sees records or true sums."""
