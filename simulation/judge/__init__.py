"""True outcomes. Nothing here shares arithmetic with the certificate, which it is there to check."""
