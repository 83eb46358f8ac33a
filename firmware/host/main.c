/* The firmware's core on a PC: `layer NUMBER ATOMS_X ATOMS_Z BITS` speaks the protocol on standard input
 * and output, and prints the codes of each latched pattern as one line on standard error. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "layer.h"

enum { MAX_ATOMS = 2048, MAX_BITS = 12 };

static uint8_t staged[LAYER_PATTERN_BYTES(MAX_ATOMS, MAX_BITS)], loaded[sizeof staged];
static uint16_t atoms;
static uint8_t bits;

static void send_reply(const uint8_t *bytes, size_t count) {
    fwrite(bytes, 1, count, stdout);
    fflush(stdout);
}

static void load(const uint8_t *pattern, size_t count) { memcpy(loaded, pattern, count); }

static void latch(void) {
    for (uint16_t atom = 0; atom < atoms; atom++) fprintf(stderr, "%u ", layer_code(loaded, atom, bits));
    fputc('\n', stderr);
}

static int argument(int count, char **arguments, int index, int most) {
    int value = count == 5 ? atoi(arguments[index]) : 0;
    if (value >= 1 && value <= most) return value;
    fprintf(stderr, "usage: layer NUMBER ATOMS_X ATOMS_Z BITS (up to %d atoms of %d bits)\n", MAX_ATOMS, MAX_BITS);
    exit(2);
}

int main(int count, char **arguments) {
    layer_config config = {.boot = 1, .pattern = staged, .send = send_reply, .load = load, .latch = latch};
    layer_state layer;
    config.number = (uint8_t)argument(count, arguments, 1, 255);
    config.atoms_x = (uint16_t)argument(count, arguments, 2, MAX_ATOMS);
    config.atoms_z = (uint16_t)argument(count, arguments, 3, MAX_ATOMS / config.atoms_x);
    bits = (uint8_t)argument(count, arguments, 4, MAX_BITS);
    atoms = (uint16_t)(config.atoms_x * config.atoms_z);
    config.states = (uint16_t)(1 << bits);
    config.pattern_bytes = (uint16_t)LAYER_PATTERN_BYTES(atoms, bits);
    setvbuf(stderr, NULL, _IOLBF, 0);
    layer_init(&layer, &config);
    for (int byte; (byte = getchar()) != EOF;) layer_receive(&layer, (uint8_t)byte);
    return 0;
}
