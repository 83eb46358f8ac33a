"""The result figures of the paper: what each shows, the runs behind them, and their files."""
