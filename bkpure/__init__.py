"""bkpure"""
