// The Python module: it checks the operands of a kernel, picks its variant and releases the GIL.
#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <stdint.h>
#include <string.h>
#include <sys/mman.h>

#include "call.h"

// `setup.py` compiles variant.c under each of these names.
#define DTYPES_OF(set) set##_float32, set##_float64, set##_complex64, set##_complex128
extern Variant DTYPES_OF(baseline), DTYPES_OF(avx2), DTYPES_OF(avx512);

static const struct {
    const char *name;
    Kernel *const *by_dtype[4];
} INSTRUCTION_SETS[] = {
    {"baseline", {DTYPES_OF(baseline)}},
#ifdef HAS_X86_VARIANTS
    {"avx2", {DTYPES_OF(avx2)}},
    {"avx512", {DTYPES_OF(avx512)}},
#endif
};

// How many of them this processor and its operating system can run.
static int usable_sets(void) {
#if defined(HAS_X86_VARIANTS) && defined(__x86_64__)
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        return __builtin_cpu_supports("avx512f") ? 3 : 2;
#endif
    return 1;
}

// An operand is written as its use, its dtype and its three sides. It is read (<) or written (>),
// or either of these if present ({ and }). Its dtype is the variant's (x), that or its
// single-precision counterpart (s), its real counterpart (r), float64 (d), or a 32- or 64-bit
// integer (i). Sides with equal letters must be equal. The first operand chooses the variant.
static const struct {
    const char *name, *operands;
} SIGNATURES[KERNEL_COUNT] = {
    [PRODUCT] = {"product", "<xBbk <xBkp >xBbp"},
    [NORMAL] = {"normal", "<xBbn <xBmn >xBbn {xBb1 {xBm1 }xBb1"},
    [GRAM] = {"gram", ">xBnn <sBmn"},
    [SPARSE] = {"sparse", "<x11e <i11e <i11p <x1bk >x1bl {x1b1 {x1m1 }x1b1"},
    [CHOLESKY] = {"cholesky", "<xBnn {d111 >xBnn >xBnn >dB11"},
    [EIGH] = {"eigh", "<x111 <sBmn >dB1p >sBnn"},
    [SVD] = {"svd", "<xBmn >xBmn >dB1n >xBnn"},
    [MAP] = {"map", "<xBmn <xBnn <rBn1 >xBmn"},
    [SHRINK_GRADIENT] = {"shrink_gradient",
                         "<xBmn <xBnn <rBn1 <rBn1 <rB11 <dB11 <xBmn {rBn1 }xBmn >rB11"},
    [PURSUE] = {"pursue", "<xBmn <xBmn {xBmn >xBmn >xBmn <dB13 >dBm4"},
};
enum { LETTERS_PER_OPERAND = 6 };

typedef enum { FLOAT32, FLOAT64, COMPLEX64, COMPLEX128, INTEGER, OTHER } Dtype;

static Dtype dtype_of(const Py_buffer *buffer) {
    static const char *const formats[] = {"f", "d", "Zf", "Zd"};
    // The machine's own byte order may be spelt out.
    const char *format = buffer->format + strspn(buffer->format, PY_LITTLE_ENDIAN ? "@=<" : "@=>");
    for (Dtype dtype = FLOAT32; dtype <= COMPLEX128; dtype++)
        if (strcmp(format, formats[dtype]) == 0) return dtype;
    return strlen(format) == 1 && strchr("ilq", format[0]) ? INTEGER : OTHER;
}

static bool admits(char letter, Dtype variant, Dtype dtype) {
    Dtype single = variant < COMPLEX64 ? FLOAT32 : COMPLEX64;
    if (letter == 'i') return dtype == INTEGER;
    if (letter == 'd') return dtype == FLOAT64;
    if (letter == 'r') return dtype == variant % 2;
    return dtype <= COMPLEX128 && (dtype == variant || (letter == 's' && dtype == single));
}

// Fill `stack` if the buffer is what `code` asks for. `sides` has the length of each letter so far.
static bool take(const Py_buffer *buffer, const char *code, Dtype variant, Index *sides,
                 Stack *stack) {
    Dtype dtype = dtype_of(buffer);
    if (buffer->ndim != 3 || !admits(code[1], variant, dtype)) return false;
    int bytes = (int)buffer->itemsize / (dtype == COMPLEX64 || dtype == COMPLEX128 ? 2 : 1);
    Index steps[3];
    for (int axis = 0; axis < 3; axis++) {
        Index *side = &sides[(int)code[2 + axis]], length = buffer->shape[axis];
        steps[axis] = length > 1 ? buffer->strides[axis] : 0;
        if (length < 1 || (*side && *side != length) || steps[axis] % bytes) return false;
        *side = length;
    }
    const Index *shape = buffer->shape;
    *stack =
        (Stack){buffer->buf, shape[0], shape[1], shape[2], steps[0], steps[1], steps[2], bytes};
    return (uintptr_t)buffer->buf % (uintptr_t)bytes == 0;
}

// The first write to each page of a new array is a fault, which on a large result takes longer than
// the arithmetic. NumPy asks for huge pages itself, but torch does not.
static void ask_for_huge_pages(const Py_buffer *buffer) {
#ifdef MADV_HUGEPAGE
    const uintptr_t page = 1 << 21, start = ((uintptr_t)buffer->buf + page - 1) & -page;
    if (buffer->len >= 4 * (Py_ssize_t)page)
        madvise((void *)start, ((uintptr_t)buffer->buf + buffer->len - start) & -page,
                MADV_HUGEPAGE);
#else
    (void)buffer;
#endif
}

static PyObject *run_checked(KernelName kernel, int set, Call *call, PyObject *operands,
                             Py_buffer *buffers) {
    const char *code = SIGNATURES[kernel].operands;
    Index count = pieces((Index)strlen(code), LETTERS_PER_OPERAND),
          sides[128] = {['1'] = 1, ['2'] = 2, ['3'] = 3, ['4'] = 4};
    if (PyTuple_Size(operands) != count)
        return PyErr_Format(PyExc_TypeError, "the kernel takes %zd operands", count);
    for (Index i = 0; i < count; i++) {
        const char *own = code + i * LETTERS_PER_OPERAND;
        PyObject *operand = PyTuple_GetItem(operands, i);
        if (operand == Py_None && strchr("{}", own[0])) continue;
        int flags = strchr(">}", own[0]) ? PyBUF_RECORDS : PyBUF_RECORDS_RO;
        if (PyObject_GetBuffer(operand, &buffers[i], flags) < 0) return NULL;
        if (!take(&buffers[i], own, dtype_of(buffers), sides, &call->operands[i]))
            return PyErr_Format(PyExc_ValueError, "operand %zd does not fit %s", i, code);
        if (flags == PyBUF_RECORDS) ask_for_huge_pages(&buffers[i]);
    }
    Kernel *variant = INSTRUCTION_SETS[set].by_dtype[dtype_of(buffers)][kernel];
    PyThreadState *state = PyEval_SaveThread();
    Status status = variant(call);
    PyEval_RestoreThread(state);
    if (status == NO_MEMORY) return PyErr_NoMemory();
    if (status == BAD_INDICES)
        return PyErr_Format(PyExc_ValueError, "A's sparse indices are malformed");
    if (status == MISFIT)
        return PyErr_Format(PyExc_ValueError, "the operands do not fit each other");
    Py_RETURN_NONE;
}

static PyObject *run(PyObject *Py_UNUSED(module), PyObject *arguments) {
    const char *name;
    int set;
    unsigned long long openmp, openblas;
    PyObject *operands;
    Call call = {0};
    if (!PyArg_ParseTuple(arguments, "sii(iKK)O!", &name, &call.option, &set, &call.team.threads,
                          &openmp, &openblas, &PyTuple_Type, &operands))
        return NULL;
    call.team.openmp = (__typeof__(call.team.openmp))(uintptr_t)openmp;
    call.team.openblas = (__typeof__(call.team.openblas))(uintptr_t)openblas;
    KernelName kernel = 0;
    while (kernel < KERNEL_COUNT && strcmp(name, SIGNATURES[kernel].name) != 0) kernel++;
    if (kernel == KERNEL_COUNT || set < 0 || set >= usable_sets() || call.team.threads < 1)
        return PyErr_Format(PyExc_ValueError, "no such kernel, instruction set or team");

    Py_buffer buffers[MOST_OPERANDS] = {0};
    PyObject *result = run_checked(kernel, set, &call, operands, buffers);
    for (int i = 0; i < MOST_OPERANDS; i++) PyBuffer_Release(&buffers[i]);
    return result;
}

static PyObject *instruction_sets(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(none)) {
    PyObject *names = PyTuple_New(usable_sets());
    for (int set = 0; names && set < usable_sets(); set++) {
        PyObject *name = PyUnicode_FromString(INSTRUCTION_SETS[set].name);
        if (!name || PyTuple_SetItem(names, set, name) < 0) Py_CLEAR(names);
    }
    return names;
}

static PyMethodDef methods[] = {
    {"run", run, METH_VARARGS, "run(kernel, option, instruction_set, team, operands)"},
    {"instruction_sets", instruction_sets, METH_NOARGS, "Those that work here, the widest last."},
    {0},
};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_compiled",
                                 .m_methods = methods};

PyMODINIT_FUNC PyInit__compiled(void) { return PyModuleDef_Init(&definition); }
