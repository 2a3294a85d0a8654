/* Reads the commonest replies, as decode.py and results.py do. The client works without this.
 *
 * It decides nothing: at anything but a plainly sound reply it gives None, and Python reads the reply and says
 * what is wrong. Every byte is read through `holds`. Places are 64 bits wide, so no sum of them overflows. */

#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <stdint.h>

/* From schemas/wire.fbs: members of unions, and the slots of each table's fields. */
enum { TXN_RESPONSE = 3 };
enum { BYTES_VALUE = 1, STRING_VALUE, INT_VALUE };
enum { MESSAGE_ID, MESSAGE_BODY_TYPE, MESSAGE_BODY };
enum { TXN_REVISION, TXN_RESULTS, TXN_REPLAYED, TXN_WAITED_MS };
enum { RESULT_RECORD, RESULT_COUNT, RESULT_SUM, RESULT_JOBS = 5 };
enum { JOB_ID, JOB_ATTEMPTS = 3, JOB_LEASE };
/* A record and a job have their value in the same slots. */
enum { VALUE_TYPE = 1, VALUE, VALUE_CONTENT = 0 };

enum { VTABLE_HEAD = 4, LONGEST_VTABLE = 255 };

typedef struct {
    const unsigned char *data;
    int64_t size;
    /* What may still be taken out, since many links can lead to one value. */
    int64_t budget;
    /* Once set it stays, and what was read since means nothing. */
    int gave_up;
} Frame;

static Frame frame_of(PyObject *bytes) {
    int64_t size = PyBytes_Size(bytes);
    return (Frame){(const unsigned char *)PyBytes_AsString(bytes), size, 4 * size, 0};
}

static int holds(Frame *frame, int64_t at, int64_t length) {
    frame->gave_up |= at < 0 || at > frame->size || length > frame->size - at;
    return !frame->gave_up;
}

static uint64_t number(Frame *frame, int64_t at, int width) {
    uint64_t sum = 0;
    if (holds(frame, at, width)) {
        while (width--) sum = sum << 8 | frame->data[at + width];
    }
    return sum;
}

static int64_t follow(Frame *frame, int64_t link) {
    return link + (int64_t)number(frame, link, 4);
}

/* The place of a table's field, or 0 if it is absent. */
static int64_t field(Frame *frame, int64_t table, int slot) {
    int64_t vtable = table - (int32_t)number(frame, table, 4);
    int64_t size = (int64_t)number(frame, vtable, 2), entry = VTABLE_HEAD + 2 * slot;
    frame->gave_up |= size < VTABLE_HEAD || size > LONGEST_VTABLE;
    if (!holds(frame, vtable, size) || entry + 2 > size) return 0;
    int64_t offset = (int64_t)number(frame, vtable + entry, 2);
    return offset ? table + offset : 0;
}

static unsigned long long scalar(Frame *frame, int64_t table, int slot, int width) {
    int64_t at = field(frame, table, slot);
    return at ? number(frame, at, width) : 0;
}

/* Where a field that must be there leads. */
static int64_t linked(Frame *frame, int64_t table, int slot) {
    int64_t link = field(frame, table, slot);
    frame->gave_up |= !link;
    return follow(frame, link);
}

/* How many elements a vector has, each of which takes `cost` from the budget. They start 4 bytes on. */
static Py_ssize_t length_of(Frame *frame, int64_t vector, int width, int cost) {
    int64_t length = (int64_t)number(frame, vector, 4);
    frame->budget -= cost * length;
    frame->gave_up |= frame->budget < 0;
    return holds(frame, vector + 4, width * length) ? (Py_ssize_t)length : 0;
}

/* This and the next two give NULL with an exception, and may do so without one once the frame is given up. */
static PyObject *value(Frame *frame, int64_t owner) {
    unsigned long long kind = scalar(frame, owner, VALUE_TYPE, 1);
    int64_t table = linked(frame, owner, VALUE);
    if (kind == INT_VALUE) return PyLong_FromLongLong((long long)scalar(frame, table, VALUE_CONTENT, 8));
    frame->gave_up |= kind != BYTES_VALUE && kind != STRING_VALUE;
    int64_t vector = linked(frame, table, VALUE_CONTENT);
    Py_ssize_t length = length_of(frame, vector, 1, 1);
    if (frame->gave_up) return NULL;
    const char *start = (const char *)frame->data + vector + 4;
    return kind == BYTES_VALUE ? PyBytes_FromStringAndSize(start, length) : PyUnicode_DecodeUTF8(start, length, NULL);
}

static PyObject *jobs(Frame *frame, int64_t result) {
    int64_t link = field(frame, result, RESULT_JOBS), vector = follow(frame, link);
    Py_ssize_t count = link ? length_of(frame, vector, 4, 8) : 0;
    PyObject *rows = PyList_New(count);
    for (Py_ssize_t index = 0; rows && index < count; index++) {
        int64_t job = follow(frame, vector + 4 + 4 * (int64_t)index);
        unsigned long long id = scalar(frame, job, JOB_ID, 8), lease = scalar(frame, job, JOB_LEASE, 8);
        unsigned long long attempts = scalar(frame, job, JOB_ATTEMPTS, 4);
        PyObject *content = value(frame, job);
        PyObject *row = content ? Py_BuildValue("KNKK", id, content, attempts, lease) : NULL;
        if (!row || PyList_SetItem(rows, index, row)) Py_CLEAR(rows);
    }
    return rows;
}

/* `code` is one of those in results.py. */
static PyObject *pick(Frame *frame, int64_t result, char code, PyObject *revision) {
    switch (code) {
    case 'v': {
        int64_t link = field(frame, result, RESULT_RECORD);
        return link ? value(frame, follow(frame, link)) : Py_NewRef(Py_None);
    }
    case 'c': return PyLong_FromUnsignedLongLong(scalar(frame, result, RESULT_COUNT, 8));
    case 't': return PyLong_FromLongLong((long long)scalar(frame, result, RESULT_SUM, 8));
    case 'j': return jobs(frame, result);
    case 'r': return Py_NewRef(revision);
    case 'n': return Py_NewRef(Py_None);
    default: frame->gave_up = 1; return NULL;
    }
}

static PyObject *results(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *data, *codes, *revision;
    long long first_link;
    if (!PyArg_ParseTuple(arguments, "SLSO", &data, &first_link, &codes, &revision)) return NULL;
    Frame frame = frame_of(data);
    Py_ssize_t count = PyBytes_Size(codes);
    const char *code = PyBytes_AsString(codes);
    PyObject *found = holds(&frame, first_link, 4 * (int64_t)count) ? PyList_New(count) : NULL;
    for (Py_ssize_t index = 0; found && index < count; index++) {
        PyObject *one = pick(&frame, follow(&frame, first_link + 4 * (int64_t)index), code[index], revision);
        if (!one || PyList_SetItem(found, index, one) || frame.gave_up) Py_CLEAR(found);
    }
    return found || PyErr_Occurred() ? found : Py_NewRef(Py_None);
}

static PyObject *txn_head(PyObject *Py_UNUSED(module), PyObject *data) {
    if (!PyBytes_Check(data)) Py_RETURN_NONE;
    Frame frame = frame_of(data);
    int64_t message = follow(&frame, 0), body = linked(&frame, message, MESSAGE_BODY);
    if (scalar(&frame, message, MESSAGE_BODY_TYPE, 1) != TXN_RESPONSE) Py_RETURN_NONE;
    unsigned long long id = scalar(&frame, message, MESSAGE_ID, 8), revision = scalar(&frame, body, TXN_REVISION, 8);
    unsigned long long waited_ms = scalar(&frame, body, TXN_WAITED_MS, 8);
    PyObject *replayed = scalar(&frame, body, TXN_REPLAYED, 1) ? Py_True : Py_False;
    long long vector = linked(&frame, body, TXN_RESULTS), count = length_of(&frame, vector, 4, 8);
    if (frame.gave_up) Py_RETURN_NONE;
    return Py_BuildValue("K(KLLOK)", id, revision, vector + 4, count, replayed, waited_ms);
}

static PyMethodDef methods[] = {
    {"results", results, METH_VARARGS, NULL},
    {"txn_head", txn_head, METH_O, NULL},
    {NULL, NULL, 0, NULL},
};
static PyModuleDef module = {PyModuleDef_HEAD_INIT, .m_name = "jube._wire._native", .m_methods = methods};

PyMODINIT_FUNC PyInit__native(void) {
    return PyModuleDef_Init(&module);
}
