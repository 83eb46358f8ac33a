# make host              the core as a program and as a library for this machine
# make sketch LAYER=2    a hex file for an Arduino Uno or Nano (Debian: gcc-avr avr-libc arduino-core-avr)
BUILD ?= ../out/firmware
LAYER ?= 1
ARDUINO ?= /usr/share/arduino/hardware/arduino/avr

CORE = isaccd_layer/layer.c
STRICT = -std=c99 -pedantic -Wall -Wextra -Werror -Iisaccd_layer
WIRING = $(ARDUINO)/cores/arduino
WIRING_SOURCES = wiring.c wiring_digital.c hooks.c main.cpp abi.cpp Print.cpp HardwareSerial.cpp HardwareSerial0.cpp
AVR = -mmcu=atmega328p -DF_CPU=16000000L -Os -ffunction-sections -fdata-sections \
	-I$(WIRING) -I$(ARDUINO)/variants/standard -I$(ARDUINO)/libraries/SPI/src -I$(ARDUINO)/libraries/EEPROM/src

.PHONY: host sketch

host:
	mkdir -p $(BUILD)
	$(CC) $(STRICT) -Wconversion -O1 -shared -fPIC $(CORE) -o $(BUILD)/layer.so
	$(CC) $(STRICT) -O1 $(CFLAGS) $(CORE) host/main.c -o $(BUILD)/layer

sketch:
	mkdir -p $(BUILD)
	avr-gcc $(AVR) $(STRICT) -c $(CORE) -o $(BUILD)/layer.o
	avr-g++ $(AVR) -std=gnu++11 -fno-exceptions -Wall -Werror -Wno-unused-variable -DLAYER_NUMBER=$(LAYER) \
		-include Arduino.h -x c++ -c isaccd_layer/isaccd_layer.ino -o $(BUILD)/sketch.o
	avr-gcc $(AVR) -w -std=gnu++11 -fno-exceptions -Wl,--gc-sections $(BUILD)/sketch.o $(BUILD)/layer.o \
		$(addprefix $(WIRING)/,$(WIRING_SOURCES)) $(ARDUINO)/libraries/SPI/src/SPI.cpp -o $(BUILD)/layer$(LAYER).elf
	avr-objcopy -O ihex -R .eeprom $(BUILD)/layer$(LAYER).elf $(BUILD)/layer$(LAYER).hex
	avr-size $(BUILD)/layer$(LAYER).elf
