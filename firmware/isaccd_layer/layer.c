#include "layer.h"

#include <string.h>

enum { VERSION = 1, HEAD_BYTES = 3, CRC_BYTES = 2, MAX_REPLY_BYTES = 19 };
enum { HELLO = 1, STAGE, SEAL, LATCH, POLL, REPLY_BIT = 0x80, IDENTITY, STATUS };
typedef enum { OK, NOT_GREETED, BAD_REQUEST, WRONG_DIGEST } result;

static uint16_t get16(const uint8_t *at) { return (uint16_t)(at[0] | (uint16_t)at[1] << 8); }

static uint32_t get32(const uint8_t *at) { return get16(at) | (uint32_t)get16(at + 2) << 16; }

static uint8_t *put(uint8_t *at, uint32_t value, uint8_t count) {
    for (; count; count--, value >>= 8) *at++ = (uint8_t)value;
    return at;
}

static uint16_t crc16(const uint8_t *bytes, size_t count) {
    uint16_t crc = 0xFFFF;
    while (count--) {
        crc ^= (uint16_t)((uint16_t)*bytes++ << 8);
        for (uint8_t bit = 0; bit < 8; bit++) crc = (uint16_t)(crc & 0x8000 ? crc << 1 ^ 0x1021 : crc << 1);
    }
    return crc;
}

static uint32_t crc32(uint32_t crc, const uint8_t *bytes, size_t count) {
    crc = ~crc;
    while (count--) {
        crc ^= *bytes++;
        for (uint8_t bit = 0; bit < 8; bit++) crc = crc & 1 ? crc >> 1 ^ UINT32_C(0xEDB88320) : crc >> 1;
    }
    return ~crc;
}

/* Undo COBS in place. Returns the new length, or 0. Frames are too short to hold a run of 254. */
static size_t unstuff(uint8_t *frame, size_t count) {
    size_t in = 0, out = 0;
    while (in < count) {
        size_t run = frame[in++] - 1u;
        if (run > count - in) return 0;
        while (run--) frame[out++] = frame[in++];
        if (in < count) frame[out++] = 0;
    }
    return out;
}

/* Append the CRC at `end`, and send the message between two zeros. */
static void send_frame(const layer_state *layer, uint8_t *message, uint8_t *end) {
    uint8_t wire[MAX_REPLY_BYTES + 3] = {0};
    size_t code_at = 1, out = 2;
    end = put(end, crc16(message, (size_t)(end - message)), CRC_BYTES);
    for (; message < end; message++, out++) {
        wire[out] = *message;
        if (*message == 0) {
            wire[code_at] = (uint8_t)(out - code_at);
            code_at = out;
        }
    }
    wire[code_at] = (uint8_t)(out - code_at);
    layer->config.send(wire, out + 1);
}

static void send_identity(const layer_state *layer, uint16_t seq) {
    const layer_config *config = &layer->config;
    uint8_t message[MAX_REPLY_BYTES], *at = put(message, IDENTITY, 1);
    at = put(at, seq, 2);
    at = put(at, VERSION, 1);
    at = put(at, config->number, 1);
    at = put(at, config->boot, 2);
    at = put(at, config->atoms_x, 2);
    at = put(at, config->atoms_z, 2);
    at = put(at, config->states, 2);
    send_frame(layer, message, put(at, config->serial_number, 4));
}

static void send_status(const layer_state *layer, uint16_t seq, result outcome) {
    uint8_t message[MAX_REPLY_BYTES], *at = put(message, STATUS, 1);
    at = put(at, seq, 2);
    at = put(at, outcome, 1);
    at = put(at, layer->config.number, 1);
    at = put(at, layer->config.boot, 2);
    send_frame(layer, message, put(at, layer->latched, 4));
}

static result stage(layer_state *layer, uint16_t offset, const uint8_t *chunk, size_t count) {
    if ((uint32_t)offset + count > layer->config.pattern_bytes) return BAD_REQUEST;
    memcpy(layer->config.pattern + offset, chunk, count);
    layer->sealed = 0;
    return OK;
}

static result seal(layer_state *layer, const uint8_t *salt, uint32_t digest) {
    const layer_config *config = &layer->config;
    bool whole = digest == crc32(crc32(0, salt, 4), config->pattern, config->pattern_bytes);
    layer->sealed = whole ? digest : 0;
    if (!layer->sealed) return WRONG_DIGEST;
    config->load(config->pattern, config->pattern_bytes);
    return OK;
}

static result latch(layer_state *layer, uint32_t digest) {
    if (!digest || digest != layer->sealed) return WRONG_DIGEST;
    if (digest != layer->latched) layer->config.latch();
    layer->latched = digest;
    return OK;
}

static result obey(layer_state *layer, uint8_t kind, const uint8_t *body, size_t count) {
    if (kind == POLL && count == 0) return OK;
    if (kind == STAGE && count > 2) return stage(layer, get16(body), body + 2, count - 2);
    if (kind == SEAL && count == 8) return seal(layer, body, get32(body + 4));
    if (kind == LATCH && count == 4) return latch(layer, get32(body));
    return BAD_REQUEST;
}

static void answer(layer_state *layer, uint8_t kind, uint16_t seq, const uint8_t *body, size_t count) {
    uint16_t ahead = (uint16_t)(seq - layer->newest_seq);
    if (kind & REPLY_BIT) return; /* an echo of our own */
    if (kind == HELLO) {
        layer->greeted = true;
        layer->newest_seq = seq;
        layer->sealed = 0;
        send_identity(layer, seq);
    } else if (!layer->greeted) {
        send_status(layer, seq, NOT_GREETED);
    } else if (ahead > 0 && ahead < 0x8000) { /* else it is a duplicate, or late */
        layer->newest_seq = seq;
        send_status(layer, seq, obey(layer, kind, body, count));
    }
}

void layer_init(layer_state *layer, const layer_config *config) {
    memset(layer, 0, sizeof *layer);
    layer->config = *config;
    memset(config->pattern, 0, config->pattern_bytes);
}

void layer_receive(layer_state *layer, uint8_t byte) {
    uint8_t *frame = layer->frame;
    size_t count = layer->frame_bytes;
    if (byte != 0) {
        if (count < LAYER_MAX_FRAME_BYTES) frame[count] = byte;
        if (count <= LAYER_MAX_FRAME_BYTES) layer->frame_bytes++;
        return;
    }
    layer->frame_bytes = 0;
    count = count > LAYER_MAX_FRAME_BYTES ? 0 : unstuff(frame, count);
    if (count < HEAD_BYTES + CRC_BYTES) return;
    count -= CRC_BYTES;
    if (crc16(frame, count) != get16(frame + count)) return;
    answer(layer, frame[0], get16(frame + 1), frame + HEAD_BYTES, count - HEAD_BYTES);
}

void layer_pattern_lost(layer_state *layer) { layer->latched = layer->sealed = 0; }

uint16_t layer_code(const uint8_t *pattern, uint16_t atom, uint8_t bits) {
    uint16_t code = 0;
    for (uint32_t at = (uint32_t)atom * bits; bits; bits--, at++)
        code = (uint16_t)(code << 1 | (pattern[at / 8] >> (7 - at % 8) & 1));
    return code;
}
