// One layer behind a chain of 74HC595 shift registers. Wiring and bit order: docs/boards.md.
#include <EEPROM.h>
#include <SPI.h>

#include "layer.h"

#ifndef LAYER_NUMBER
#define LAYER_NUMBER 1  // each board of a stack needs its own
#endif
const uint16_t ATOMS_X = 5;
const uint16_t ATOMS_Z = 5;
const uint8_t PHASE_BITS = 3;
const uint32_t SERIAL_NUMBER = 0;
const uint32_t BAUD = 115200;
const uint8_t LATCH_PIN = 10;  // to RCLK of every register; MOSI goes to SER and SCK to SRCLK

static uint8_t staged[LAYER_PATTERN_BYTES(ATOMS_X * ATOMS_Z, PHASE_BITS)];
static layer_state layer;

static void sendReply(const uint8_t *bytes, size_t count) { Serial.write(bytes, count); }

// The last bit goes in first, so that the pattern's bit n ends up on the chain's output n.
static void loadRegisters(const uint8_t *pattern, size_t count) {
  SPI.beginTransaction(SPISettings(1000000, LSBFIRST, SPI_MODE0));
  while (count--) SPI.transfer(pattern[count]);
  SPI.endTransaction();
}

static void latchRegisters() {
  digitalWrite(LATCH_PIN, HIGH);
  digitalWrite(LATCH_PIN, LOW);
}

static uint16_t countBoot() {
  uint16_t boot;
  EEPROM.get(0, boot);
  return EEPROM.put(0, ++boot);
}

void setup() {
  // Before SPI.begin(), which pulls this pin high if it is still an input, and so would latch.
  pinMode(LATCH_PIN, OUTPUT);
  SPI.begin();
  const layer_config config = {LAYER_NUMBER, ATOMS_X,        ATOMS_Z,   1 << PHASE_BITS, countBoot(),   SERIAL_NUMBER,
                               staged,       sizeof(staged), sendReply, loadRegisters,   latchRegisters};
  layer_init(&layer, &config);
  // The registers wake up with random contents.
  loadRegisters(staged, sizeof(staged));
  latchRegisters();
  Serial.begin(BAUD);
}

void loop() {
  while (Serial.available()) layer_receive(&layer, Serial.read());
}
