from nnmint_dask._cli.process import run

if __name__ == "__main__":
    run()
