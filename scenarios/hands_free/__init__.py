"""The measurements that ES 202 740 and P.1100 add to those of TS 26.132."""
