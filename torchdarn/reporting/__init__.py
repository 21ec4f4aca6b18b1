"""Output. Series stream to a `spool` and to `tensorboard`, and end as `netcdf` files, `plots` and `tables`."""
