/* The board's side of the isaccd serial protocol, version 1 (docs/serial-protocol.md).
 * C99, no allocation, no global state, and nothing from the platform but three callbacks. */
#ifndef ISACCD_LAYER_H
#define ISACCD_LAYER_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define LAYER_MAX_FRAME_BYTES 64

/* The size of a packed pattern. `bits` is the least number that can count all states. */
#define LAYER_PATTERN_BYTES(atoms, bits) (((uint32_t)(atoms) * (bits) + 7) / 8)

typedef struct {
    uint8_t number; /* from 1, nearest the antennas first */
    uint16_t atoms_x, atoms_z, states;
    uint16_t boot; /* should differ after every reset */
    uint32_t serial_number;
    uint8_t *pattern; /* room for the staged pattern */
    uint16_t pattern_bytes;
    /* Send a reply. */
    void (*send)(const uint8_t *bytes, size_t count);
    /* Take a verified pattern to just before the atoms. Must not change them. */
    void (*load)(const uint8_t *pattern, size_t count);
    /* Put the loaded pattern on all atoms, quickly: covert streams are off meanwhile. */
    void (*latch)(void);
} layer_config;

typedef struct {
    layer_config config;
    uint8_t frame[LAYER_MAX_FRAME_BYTES];
    uint8_t frame_bytes; /* one more than fits marks a frame that is too long */
    bool greeted;
    uint16_t newest_seq;
    uint32_t sealed, latched; /* digests; 0 is none */
} layer_state;

void layer_init(layer_state *layer, const layer_config *config);

/* Feed every byte from the host, from the main loop. The callbacks run inside this call. */
void layer_receive(layer_state *layer, uint8_t byte);

/* Call this if anything but the host changes the atoms, so that the next poll shows it. */
void layer_pattern_lost(layer_state *layer);

/* One atom's code in a packed pattern, for boards that are not plain shift registers. */
uint16_t layer_code(const uint8_t *pattern, uint16_t atom, uint8_t bits);

#ifdef __cplusplus
}
#endif
#endif
