"""A compiler from the jaxpr of a step to a loop that has one run in each SIMD lane.

It knows nothing of methods. Read its files in this order:

    code.py         a value is a vector with a number for each lane; loops; the LLVM text
    functions.py    exp, log, erf_inv and Threefry on such values
    index.py        an entry's place, as a sum of terms that each have a known range
    arrays.py       an array is a function from a place to a value, so unread entries cost nothing
    memory.py       how arrays are stored, loaded and written
    entrywise.py    the primitives that work entry by entry
    primitives.py   those that move or slice entries; then reductions.py and keys.py
    interpreter.py  the walk over a jaxpr, with its branches and loops
    layout.py       where each array of the state is kept
    kernel.py       the loop over the steps, and its check against XLA
    machine.py      the processor, and llvmlite
"""
