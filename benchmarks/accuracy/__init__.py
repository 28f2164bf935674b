"""How far does a closed run lie from the truth?"""
