"""What may go on air: worst cases over the channels' balls, a warden's detection, and the plan."""
