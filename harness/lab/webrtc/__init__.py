"""Our own RTP, already impaired, over ICE and DTLS-SRTP."""
