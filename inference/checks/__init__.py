"""Does the model describe the data, and if not, what does it leave out?"""
