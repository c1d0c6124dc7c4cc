obj-m += samples/
