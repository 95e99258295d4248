/* A fixed jitter buffer for PCMU, as a voipbench device. Copy this file, and replace its first part with your buffer.
 *
 *   cc -O2 -o fixed_buffer fixed_buffer.c
 *   voipbench run --device 'step:./fixed_buffer 60' --codec pcmu
 */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define RATE 8000
#define BLOCK 80 /* samples in each answer: 10 ms */

/* The buffer. It plays the first packet after a fixed wait, and all others in step with it. A gap is silence. */

#define RING 16384 /* a power of two, so that it wraps where the timestamp does */

static int16_t ring[RING];
static unsigned char is_held[RING];
static uint32_t depth, next_timestamp;
static int has_started;
static unsigned long concealed;

static int16_t from_mu_law(uint8_t code) {
    code = (uint8_t)~code;
    int magnitude = ((((code & 15) << 3) + 132) << ((code >> 4) & 7)) - 132;
    return (int16_t)(code & 128 ? -magnitude : magnitude);
}

static void buffer_put(const uint8_t *rtp, size_t size, long long now_us) {
    (void)now_us; /* an adaptive buffer would measure the jitter by this */
    uint32_t timestamp = (uint32_t)rtp[4] << 24 | (uint32_t)rtp[5] << 16 | (uint32_t)rtp[6] << 8 | rtp[7];
    if (!has_started) next_timestamp = timestamp - depth;
    has_started = 1;
    if (timestamp - next_timestamp > RING - size) return; /* too late, or too early */
    for (size_t i = 12; i < size; i++, timestamp++) {
        ring[timestamp % RING] = from_mu_law(rtp[i]);
        is_held[timestamp % RING] = 1;
    }
}

static void buffer_get(int16_t *samples, long long now_us) {
    (void)now_us;
    for (int i = 0; i < BLOCK; i++, next_timestamp++) {
        samples[i] = is_held[next_timestamp % RING] ? ring[next_timestamp % RING] : 0;
        concealed += !is_held[next_timestamp % RING];
        is_held[next_timestamp % RING] = 0;
    }
}

/* The protocol. On Windows, first put standard output into binary mode with _setmode. */

static uint8_t from_hex(char digit) { return (uint8_t)(digit <= '9' ? digit - '0' : digit - 'a' + 10); }

int main(int argc, char **argv) {
    static char line[2 * 65536 + 64];
    static uint8_t packet[65536];
    char codec[32];
    long long now_us;
    int start;

    depth = (uint32_t)((argc > 1 ? atof(argv[1]) : 60) * RATE / 1000 + 0.5);
    if (!fgets(line, sizeof line, stdin) || sscanf(line, "start %*d %31s", codec) != 1) return 1;
    if (strcmp(codec, "pcmu") != 0) {
        puts("refuse run it with --codec pcmu");
        return 0;
    }
    printf("ready 1 %d %d\n", RATE, BLOCK);
    fflush(stdout); /* voipbench waits for this line, and for no other */

    while (fgets(line, sizeof line, stdin)) {
        if (sscanf(line, "packet %lld %n", &now_us, &start) == 1) {
            size_t size = 0;
            for (const char *hex = line + start; hex[0] >= '0'; hex += 2) {
                packet[size++] = (uint8_t)(from_hex(hex[0]) << 4 | from_hex(hex[1]));
            }
            buffer_put(packet, size, now_us);
        } else if (sscanf(line, "pull %lld", &now_us) == 1) {
            int16_t samples[BLOCK];
            unsigned long timestamp = next_timestamp;
            buffer_get(samples, now_us);
            printf("audio timestamp=%lu concealed=%lu\n", timestamp, concealed); /* "audio\n" alone is enough */
            fwrite(samples, sizeof samples, 1, stdout);
        }
    }
    return 0;
}
