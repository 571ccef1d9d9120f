"""The coded scheme: a DFT signature and a spread polar codeword, found by message passing and list decoding."""
