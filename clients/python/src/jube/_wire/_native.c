/* Reads the values of many Gets, as `results.value` does one at a time. The client works without this.
 *
 * It decides nothing: at anything but a plainly sound reply it gives up, and Python reads the reply and says
 * what is wrong. Every byte is read through `holds`. Places are 64 bits wide, so no sum of them overflows. */

#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <stdint.h>

/* The members of the union `Value`, and the slots of the fields, in schemas/wire.fbs. */
enum { BYTES_VALUE = 1, STRING_VALUE, INT_VALUE };
enum { RESULT_RECORD = 0, RECORD_VALUE_TYPE = 1, RECORD_VALUE = 2, VALUE_CONTENT = 0 };
enum { VTABLE_HEAD = 4, LONGEST_VTABLE = 255 };

typedef struct {
    const unsigned char *data;
    int64_t size;
    /* The bytes that may still be taken out, since many links can lead to one value. */
    int64_t budget;
    /* Once set it stays, and what was read since means nothing. */
    int gave_up;
} Frame;

static int holds(Frame *frame, int64_t at, int64_t length) {
    frame->gave_up |= at < 0 || at + length > frame->size;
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

/* NULL if it gave up, or with an exception. */
static PyObject *value(Frame *frame, int64_t result) {
    int64_t link = field(frame, result, RESULT_RECORD);
    if (!link) return frame->gave_up ? NULL : Py_NewRef(Py_None);
    int64_t record = follow(frame, link);
    int64_t tag = field(frame, record, RECORD_VALUE_TYPE), to_value = field(frame, record, RECORD_VALUE);
    frame->gave_up |= !tag || !to_value;
    uint64_t kind = number(frame, tag, 1);
    int64_t content = field(frame, follow(frame, to_value), VALUE_CONTENT);
    if (kind == INT_VALUE) {
        int64_t integer = content ? (int64_t)number(frame, content, 8) : 0;
        return frame->gave_up ? NULL : PyLong_FromLongLong(integer);
    }
    int64_t vector = follow(frame, content), length = (int64_t)number(frame, vector, 4);
    frame->budget -= length;
    frame->gave_up |= !content || (kind != BYTES_VALUE && kind != STRING_VALUE) || frame->budget < 0;
    if (!holds(frame, vector + 4, length)) return NULL;
    const char *start = (const char *)frame->data + vector + 4;
    return kind == BYTES_VALUE ? PyBytes_FromStringAndSize(start, (Py_ssize_t)length)
                               : PyUnicode_DecodeUTF8(start, (Py_ssize_t)length, NULL);
}

static PyObject *values(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *data;
    long long first_link, count, budget;
    if (!PyArg_ParseTuple(arguments, "SLLL", &data, &first_link, &count, &budget)) return NULL;
    Frame frame = {(const unsigned char *)PyBytes_AsString(data), PyBytes_Size(data), budget, 0};
    if (count < 0 || count > frame.size || first_link > frame.size || budget < 0) Py_RETURN_NONE;
    if (!holds(&frame, first_link, 4 * count)) Py_RETURN_NONE;
    PyObject *found = PyList_New((Py_ssize_t)count);
    for (Py_ssize_t index = 0; found && index < count; index++) {
        PyObject *one = value(&frame, follow(&frame, first_link + 4 * (int64_t)index));
        if (!one || PyList_SetItem(found, index, one)) Py_CLEAR(found);
    }
    return frame.gave_up ? Py_NewRef(Py_None) : found;
}

static PyMethodDef methods[] = {{"values", values, METH_VARARGS, NULL}, {NULL, NULL, 0, NULL}};
static PyModuleDef module = {PyModuleDef_HEAD_INIT, .m_name = "jube._wire._native", .m_methods = methods};

PyMODINIT_FUNC PyInit__native(void) {
    return PyModuleDef_Init(&module);
}
