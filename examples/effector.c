/* An effector in C for one 3-D limb and a gripper, on libzmq and msgpack-c. It follows docs/protocol.md.
 *
 *   cc -std=c11 -O2 -Wall -Wextra -Werror examples/effector.c -o effector -lzmq -lm \
 *      $(pkg-config --cflags --libs msgpack-c 2>/dev/null || echo -lmsgpackc)
 *   ./effector [commands [feedback]]
 *
 * The library is msgpack-c from version 6, and msgpackc before. Do not add -ffast-math: it removes the checks for NaN.
 * Commands come from tcp://127.0.0.1:5550 by default. Only one program may send feedback, so this one does only if
 * it is given the address, usually tcp://127.0.0.1:5551.
 *
 * Put your drives in drive_move(), drive_still() and drive_grip(). They still need limits on position and force, and a
 * watchdog for when this process does not run: see docs/safety.md.
 */
#define _POSIX_C_SOURCE 200809L

#include <ctype.h>
#include <math.h>
#include <signal.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include <msgpack.h>
#include <zmq.h>

#define LIMB "hand"
#define DIMENSIONS 3
#define SWITCH "grasp" /* a limb of 0 dimensions. If the daemon has none, the gripper is left alone */
#define MAX_SPEED 0.5  /* units a second, whatever the daemon allows */
#define MAX_TTL 1.0    /* seconds, whatever a command says */
#define MAX_DRIFT 2e-4 /* between the rates of the two clocks */
#define SETTLE 0.25    /* seconds for which the clocks' offset must be steady before it is trusted */
#define IDLE_CYCLE 0.2 /* seconds to wait for a command while still; feedback lapses after 0.3 */

typedef struct {
    char session[256], refusal[256]; /* refusal is empty if the command allows movement */
    uint64_t seq;
    double sent, ttl, step, delta[DIMENSIONS]; /* times in seconds */
    bool on, off, released;                    /* what it says of the switch; all false unless it is live */
    bool fresh;                                /* as judge() finds */
} Command;

typedef struct {
    char name[256];
    uint64_t seq;
    double offset, trusted_from; /* the least arrival time minus `sent`, and when that has settled */
    bool seen_on;                /* whether it has shown the switch to be true */
} Session;

static volatile sig_atomic_t quit;

static void on_signal(int number) { quit = number; }

static double now(void) {
    struct timespec time;
#ifdef CLOCK_BOOTTIME /* Linux's CLOCK_MONOTONIC stands still in a suspend, which would make old commands look fresh */
    clock_gettime(CLOCK_BOOTTIME, &time);
#else
    clock_gettime(CLOCK_MONOTONIC, &time);
#endif
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

/* The drives */

static double position[DIMENSIONS]; /* real hardware reads its encoders */

static void drive_move(const double delta[DIMENSIONS]) {
    printf("move");
    for (int i = 0; i < DIMENSIONS; i++) {
        position[i] += delta[i];
        printf(" %+.6f", delta[i]);
    }
    printf("\n");
}

static void drive_still(const char *reason) { printf("still: %s\n", reason); }

static bool closed; /* real hardware reads its gripper, which may still hold something */

static void drive_grip(bool close) {
    if (close != closed) printf("grip: %s\n", close ? "close" : "open");
    closed = close;
}

static void move_within_limit(double delta[DIMENSIONS], double seconds) {
    double length = 0, limit = MAX_SPEED * seconds;
    for (int i = 0; i < DIMENSIONS; i++) length = hypot(length, delta[i]);
    for (int i = 0; i < DIMENSIONS && length > limit; i++) delta[i] *= limit / length;
    drive_move(delta);
}

/* Reading a command */

static bool is(msgpack_object value, const char *text) {
    return value.type == MSGPACK_OBJECT_STR && value.via.str.size == strlen(text) &&
           memcmp(value.via.str.ptr, text, value.via.str.size) == 0;
}

/* Nil if there is no such key. */
static msgpack_object get(msgpack_object map, const char *key) {
    for (uint32_t i = 0; map.type == MSGPACK_OBJECT_MAP && i < map.via.map.size; i++)
        if (is(map.via.map.ptr[i].key, key)) return map.via.map.ptr[i].val;
    return (msgpack_object){.type = MSGPACK_OBJECT_NIL};
}

/* NaN unless it is a finite number. */
static double number(msgpack_object value) {
    switch (value.type) {
    case MSGPACK_OBJECT_POSITIVE_INTEGER: return (double)value.via.u64;
    case MSGPACK_OBJECT_NEGATIVE_INTEGER: return (double)value.via.i64;
    case MSGPACK_OBJECT_FLOAT32:
    case MSGPACK_OBJECT_FLOAT64: return isfinite(value.via.f64) ? value.via.f64 : NAN;
    default: return NAN;
    }
}

/* Copies as much as fits, on one line. False unless it is a string and all of it fits. */
static bool text(msgpack_object value, char *out, size_t size) {
    size_t i = 0;
    for (; value.type == MSGPACK_OBJECT_STR && i < value.via.str.size && i + 1 < size; i++)
        out[i] = iscntrl((unsigned char)value.via.str.ptr[i]) ? ' ' : value.via.str.ptr[i];
    out[i] = '\0';
    return value.type == MSGPACK_OBJECT_STR && i == value.via.str.size;
}

static bool vector(msgpack_object value, double out[DIMENSIONS]) {
    if (value.type != MSGPACK_OBJECT_ARRAY || value.via.array.size != DIMENSIONS) return false;
    for (int i = 0; i < DIMENSIONS; i++)
        if (isnan(out[i] = number(value.via.array.ptr[i]))) return false;
    return true;
}

static void read_switch(msgpack_object map, Command *command) {
    msgpack_object value = get(get(map, "switches"), SWITCH), released = get(map, "released");
    if (value.type != MSGPACK_OBJECT_BOOLEAN || !is(get(map, "origin"), "live")) return;
    command->on = value.via.boolean;
    command->off = !value.via.boolean;
    for (uint32_t i = 0; released.type == MSGPACK_OBJECT_ARRAY && i < released.via.array.size; i++)
        if (is(released.via.array.ptr[i], SWITCH)) command->released = command->off;
}

static bool read_fields(msgpack_object map, Command *command) {
    msgpack_object seq = get(map, "seq");
    char status[32], reason[200];
    if (number(get(map, "v")) != 1 || seq.type != MSGPACK_OBJECT_POSITIVE_INTEGER) return false;
    if (!text(get(map, "session"), command->session, sizeof command->session)) return false;
    if (!text(get(map, "status"), status, sizeof status)) return false;
    text(get(map, "reason"), reason, sizeof reason);
    command->seq = seq.via.u64;
    command->sent = number(get(map, "sent"));
    command->ttl = number(get(map, "ttl_ms")) / 1000;
    command->step = number(get(map, "step_ms")) / 1000;
    if (isnan(command->sent) || !(command->ttl > 0) || !(command->step > 0)) return false;
    command->ttl = fmin(command->ttl, MAX_TTL);
    command->step = fmin(command->step, MAX_TTL);

    read_switch(map, command);

    command->refusal[0] = '\0';
    if (strcmp(status, "active") != 0)
        snprintf(command->refusal, sizeof command->refusal, "%s (%s)", status, reason);
    else if (!is(get(map, "origin"), "live"))
        strcpy(command->refusal, "the signal is not live");
    else if (!vector(get(get(map, "delta"), LIMB), command->delta))
        strcpy(command->refusal, "no valid delta for " LIMB);
    return true;
}

static bool parse(zmq_msg_t *frame, Command *command) {
    msgpack_unpacked message;
    msgpack_unpacked_init(&message);
    size_t used = 0, size = zmq_msg_size(frame);
    bool ok = msgpack_unpack_next(&message, zmq_msg_data(frame), size, &used) == MSGPACK_UNPACK_SUCCESS &&
              used == size && read_fields(message.data, command);
    msgpack_unpacked_destroy(&message);
    return ok;
}

/* Returns why a command must not be obeyed, or else NULL and the time at which it expires.
 * If the daemon's clock pauses, its commands stay stale until either program is restarted. */
static const char *judge(Session *session, Command *command, double arrived, double *expires) {
    if (session->trusted_from == 0 || strcmp(session->name, command->session) != 0) {
        strcpy(session->name, command->session);
        session->offset = INFINITY;
        session->seen_on = false;
    } else if (command->seq <= session->seq) {
        return "repeated command";
    }
    session->seq = command->seq;
    session->seen_on |= command->on;

    /* The first commands seen may be a backlog, with nothing fresh to compare them to. Each command of a backlog
     * lowers the offset by about a tick, so wait until that has ended. */
    double offset = arrived - command->sent;
    if (offset < session->offset - command->step / 2) session->trusted_from = arrived + SETTLE;
    session->offset = fmin(offset, session->offset + MAX_DRIFT * command->step);

    double age = offset - session->offset;
    command->fresh = arrived >= session->trusted_from && age < command->ttl;
    if (command->refusal[0]) return command->refusal;
    if (arrived < session->trusted_from) return "measuring the delay";
    if (age >= command->ttl) return "stale command";
    *expires = arrived + command->ttl - age;
    return NULL;
}

/* Sending feedback */

static void pack_text(msgpack_packer *packer, const char *text) {
    msgpack_pack_str(packer, strlen(text));
    msgpack_pack_str_body(packer, text, strlen(text));
}

static void pack_vector(msgpack_packer *packer, const double vector[DIMENSIONS]) {
    msgpack_pack_array(packer, DIMENSIONS);
    for (int i = 0; i < DIMENSIONS; i++) msgpack_pack_double(packer, vector[i]);
}

/* A stand-in for your task. The daemon learns whatever it is told, so send only the user's real target. */
static void send_feedback(void *socket) {
    double target[DIMENSIONS] = {0};
    long trial = (long)(now() / 3);
    target[trial % DIMENSIONS] = trial / DIMENSIONS % 2 ? -0.3 : 0.3;

    msgpack_sbuffer buffer;
    msgpack_packer packer;
    msgpack_sbuffer_init(&buffer);
    msgpack_packer_init(&packer, &buffer, msgpack_sbuffer_write);
    msgpack_pack_map(&packer, 4);
    pack_text(&packer, "v"), msgpack_pack_int(&packer, 1);
    pack_text(&packer, "state"), pack_text(&packer, LIMB);
    pack_text(&packer, "position"), pack_vector(&packer, position);
    pack_text(&packer, "target"), pack_vector(&packer, target);
    zmq_send(socket, buffer.data, buffer.size, ZMQ_DONTWAIT); /* dropped if the daemon is away */
    msgpack_sbuffer_destroy(&buffer);
}

/* The sockets and the loop */

static void *connect_to(void *context, int type, const char *address) {
    const int options[][2] = {
        {ZMQ_CONFLATE, 1},                 /* keep only the newest message; it has no effect after connect */
        {ZMQ_IMMEDIATE, type == ZMQ_PUSH}, /* keep no feedback for a daemon that is away */
        {ZMQ_LINGER, 0},
        {ZMQ_HEARTBEAT_IVL, 500},          /* reconnect if the peer vanishes without closing the connection */
        {ZMQ_HEARTBEAT_TIMEOUT, 1500},
        {ZMQ_HANDSHAKE_IVL, 2000},
    };
    void *socket = zmq_socket(context, type);
    bool ok = socket != NULL;
    for (size_t i = 0; ok && i < sizeof options / sizeof *options; i++)
        ok = zmq_setsockopt(socket, options[i][0], &options[i][1], sizeof(int)) == 0;
    if (ok && type == ZMQ_SUB) ok = zmq_setsockopt(socket, ZMQ_SUBSCRIBE, "", 0) == 0;
    if (!ok || zmq_connect(socket, address) != 0) {
        fprintf(stderr, "cannot connect to %s: %s\n", address, zmq_strerror(zmq_errno()));
        exit(EXIT_FAILURE);
    }
    return socket;
}

/* False at the deadline or on a signal. The waits are short because zmq_poll's clock may not count a suspend. */
static bool receive(void *socket, zmq_msg_t *frame, double deadline) {
    zmq_pollitem_t item = {.socket = socket, .events = ZMQ_POLLIN};
    for (double left; !quit && (left = deadline - now()) > 0;)
        if (zmq_poll(&item, 1, (long)fmin(1000 * left, 10)) > 0 && zmq_msg_recv(frame, socket, ZMQ_DONTWAIT) >= 0)
            return !quit;
    return false;
}

int main(int argc, char **argv) {
    if (argc > 3) {
        fprintf(stderr, "usage: %s [commands [feedback]]\n", argv[0]);
        return EXIT_FAILURE;
    }
    struct sigaction action = {.sa_handler = on_signal};
    sigemptyset(&action.sa_mask);
    sigaction(SIGINT, &action, NULL);
    sigaction(SIGTERM, &action, NULL);
    setvbuf(stdout, NULL, _IOLBF, BUFSIZ);

    void *context = zmq_ctx_new();
    void *commands = connect_to(context, ZMQ_SUB, argc > 1 ? argv[1] : "tcp://127.0.0.1:5550");
    void *feedback = argc > 2 ? connect_to(context, ZMQ_PUSH, argv[2]) : NULL;
    zmq_msg_t frame;
    zmq_msg_init(&frame);
    Session session = {0};
    double deadline = 0, last_move = 0; /* while it moves, the deadline is the last command's expiry */

    while (!quit) {
        Command command = {0};
        bool received = receive(commands, &frame, deadline);
        double arrived = now();
        const char *reason = !received                  ? "no fresh command"
                             : !parse(&frame, &command) ? "malformed command, or not version 1"
                                                        : judge(&session, &command, arrived, &deadline);
        if (quit) break;
        if (command.fresh && command.released) drive_grip(false); /* the operator's order counts during a stop too */
        if (reason) {
            drive_still(reason);
            deadline = now() + IDLE_CYCLE;
        } else {
            move_within_limit(command.delta, fmin(command.step, arrived - last_move));
            last_move = arrived;
            /* A new session starts with its switch false. That is no order to let go. */
            if (command.on || (command.off && session.seen_on)) drive_grip(command.on);
        }
        if (feedback) send_feedback(feedback);
    }

    drive_still("shutting down");
    zmq_msg_close(&frame);
    zmq_close(commands);
    if (feedback) zmq_close(feedback);
    zmq_ctx_term(context);
    return EXIT_SUCCESS;
}
