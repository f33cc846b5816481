CFLAGS ?= -O2
STRICT = -std=c99 -Wall -Wextra -pedantic

replay: replay.o p2d.o
	$(CC) $(CFLAGS) $(LDFLAGS) -o $@ replay.o p2d.o -lm

libp2d.a: p2d.o
	$(AR) rcs $@ p2d.o

%.o: %.c p2d.h
	$(CC) $(STRICT) $(CPPFLAGS) $(CFLAGS) -c -o $@ $<

.PHONY: clean
clean:
	rm -f replay replay.o p2d.o libp2d.a
