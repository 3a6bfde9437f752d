"""Areas borrow the rates, or the sample, of larger areas."""
