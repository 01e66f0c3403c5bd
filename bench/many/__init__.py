"""`kzs.infer_many` on 646 measured infiltration curves and on made-up problems, against a loop and against NUTS."""
