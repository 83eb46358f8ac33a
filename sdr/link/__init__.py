"""The data link of frame version 2: code, modulation, rate, retransmission, datagrams and files."""
