"""Between two terminals (ETSI TS 103 189). To a procedure, the other terminal's input and output are the network."""
