"""Published optima of public files, which more than one test checks."""

MPS_OPTIMA = {
    "highs_afiro.mps": -464.753143,
    "highs_blending.mps": -3200,
    "highs_qjh.mps": -5.25,
    "highs_qjh_qmatrix.mps": -5.25,
    "highs_qjh_quadobj.mps": -5.25,
    "highs_test.mps": -4.75,
    "highs_dD2e.mps": -3000,
    "highs_comment.mps": -4,
    "qpsreader_qp-example.qps": 8.371875,
    "mm_HS21.qps": -99.96,
    "mm_HS35MOD.qps": 0.25,
    "mm_HS118.qps": 664.82045,
    "mm_HS51.sif": 0,
    "mm_QFORPLAN.qps": 7.4566315e9,
    "mm_DPKLO1.qps": 0.37009622,
}
