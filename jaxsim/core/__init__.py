"""What every other room uses: errors, pytrees, checked keys, statistics and the generator."""
