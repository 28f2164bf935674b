"""How fast is it on one machine?"""
