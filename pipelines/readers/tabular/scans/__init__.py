"""A look at a workbook's own records, for what calamine does not tell, or tells too late.

It gives an error as a blank, a formula as its stored result, and a sheet's extent only once it has filled it.
"""
