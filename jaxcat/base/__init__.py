"""What every layer shares: errors, argument checks, pytrees and text decoding."""
