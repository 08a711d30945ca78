"""What holds beyond the samples at hand: tests whose unit is the donor, and stability selection."""
