# A retailer's night: in each country, region > store crossed with category > department > item.
# NNMINT_DATA is a folder, or s3://bucket/prefix, with a folder for each night. To try it:
#
#   export NNMINT_DATA=results/retail
#   nnmint generate retail $NNMINT_DATA/2027-01-04 --countries 2 --stores 200 --items 5000
#   nnmint submit workflows/retail.yaml --date 2027-01-04
jobs:
  - name: retail
    input: ${NNMINT_DATA}/{date}/forecasts
    residuals: ${NNMINT_DATA}/{date}/residuals
    output: ${NNMINT_DATA}/{date}/reconciled
    keys: [region, store, category, department, item]
    group: country
    weights: wls_var
    # One country's bad data leaves the other countries' work ready for the rerun.
    keep_going: true
