// A proxy on loopback that adds to each round trip: `delay PORT TARGET_PORT MICROSECONDS`.
// It holds back the server's bytes, without holding up those behind them. It is in C since Node's timers count whole
// milliseconds, and since it shares the cores with what is being measured.
#define _GNU_SOURCE
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <time.h>
#include <unistd.h>

enum { CHUNK = 65536, MOST_HELD = 256, SECOND = 1000000000 };

struct chunk { int64_t due; ssize_t size; char *bytes; };
struct direction { int from, to; int64_t delay; };

static int target_port;
static int64_t round_trip;

static int64_t now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * (int64_t)SECOND + time.tv_nsec;
}

static struct sockaddr_in loopback(int port) {
    return (struct sockaddr_in){.sin_family = AF_INET, .sin_port = htons(port), .sin_addr = {htonl(INADDR_LOOPBACK)}};
}

static void *carry(void *argument) {
    struct direction way = *(struct direction *)argument;
    struct chunk held[MOST_HELD];
    unsigned first = 0, end = 0;
    for (int is_open = 1; is_open || first != end;) {
        struct chunk *oldest = first == end ? NULL : &held[first % MOST_HELD];
        int64_t left = oldest ? oldest->due - now() : 0;
        if (oldest && left <= 0) {
            // A blocking write sends it all, unless the connection is gone.
            if (write(way.to, oldest->bytes, oldest->size) != oldest->size) is_open = 0;
            free(oldest->bytes);
            first++;
            continue;
        }
        struct pollfd input = {.fd = is_open && end - first < MOST_HELD ? way.from : -1, .events = POLLIN};
        if (oldest && ppoll(&input, 1, &(struct timespec){left / SECOND, left % SECOND}, NULL) <= 0) continue;
        char *bytes = malloc(CHUNK);
        ssize_t size = read(way.from, bytes, CHUNK);
        if (size > 0) held[end++ % MOST_HELD] = (struct chunk){now() + way.delay, size, bytes};
        else free(bytes), is_open = 0;
    }
    shutdown(way.to, SHUT_WR);
    return NULL;
}

static void *serve(void *argument) {
    int client = (intptr_t)argument, server = socket(AF_INET, SOCK_STREAM, 0), on = 1;
    struct sockaddr_in address = loopback(target_port);
    struct direction up = {client, server, 0}, down = {server, client, round_trip};
    pthread_t other;
    setsockopt(client, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
    setsockopt(server, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
    if (!connect(server, (struct sockaddr *)&address, sizeof address) && !pthread_create(&other, NULL, carry, &up)) {
        carry(&down);
        pthread_join(other, NULL);
    }
    close(client);
    close(server);
    return NULL;
}

int main(int count, char **arguments) {
    if (count != 4) return fputs("usage: delay PORT TARGET_PORT MICROSECONDS\n", stderr), 2;
    target_port = atoi(arguments[2]);
    round_trip = atoll(arguments[3]) * 1000;
    signal(SIGPIPE, SIG_IGN);
    prctl(PR_SET_TIMERSLACK, 1000);
    int listener = socket(AF_INET, SOCK_STREAM, 0);
    struct sockaddr_in address = loopback(atoi(arguments[1]));
    if (bind(listener, (struct sockaddr *)&address, sizeof address) || listen(listener, 4096)) return perror("listen"), 1;
    for (;;) {
        pthread_t thread;
        intptr_t client = accept(listener, NULL, NULL);
        if (client < 0 || pthread_create(&thread, NULL, serve, (void *)client)) return perror("accept"), 1;
        pthread_detach(thread);
    }
}
