"""Decoding with Whisper, constrained to the sentences of a grammar.

The search is written in NumPy. PyTorch or ONNX Runtime only supplies the network.

Some terms recur in this package. A row is a sequence of tokens that a search is extending. The free
reading is Whisper's greedy transcript without any grammar. A text's prior is its log probability
when the network is given silence. A lead is the tokens before a sentence that are not part of it,
such as a wake word. `<ANY>` is the place in a grammar where any words may stand.
"""
