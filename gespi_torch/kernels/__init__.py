"""Everything clever or device-specific. Each folder but `backends` is an operation in several forms.

`__init__.py` has its signature and the reason that it is exact; `reference.py` is plain torch for any
device, `cpu.py` is Numba and `gpu.py` is Triton. `dispatch` alone chooses among them. A reference may be
made of other operations, which then choose their own forms. The single files here have one form.
"""
