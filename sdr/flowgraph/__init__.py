"""GNU Radio blocks for the OFDM radio, with their Companion definitions. Only they import GNU Radio."""
