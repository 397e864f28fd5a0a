// The one template. It is compiled for each dtype (IS_SINGLE, IS_COMPLEX) and instruction set
// (VECTOR_BYTES), and exports only its table, under the name VARIANT.
#include "cholesky.h"
#include "eigh.h"
#include "gram.h"
#include "jacobi.h"
#include "normal.h"
#include "product.h"
#include "pursuit.h"
#include "shrink.h"
#include "sparse.h"

Variant VARIANT = {
    [PRODUCT] = product, [NORMAL] = normal,     [GRAM] = gram,
    [SPARSE] = sparse,   [CHOLESKY] = cholesky, [EIGH] = eigh,
    [SVD] = svd,         [MAP] = map,           [SHRINK_GRADIENT] = shrink_gradient,
    [PURSUE] = pursue,
};
