/* Preloaded into a server to give it a wrong clock, a bad disk or a late read. See machine.rs.
 * It sees only the calls that go through the C library, as those of Rust's std do. */

#define _GNU_SOURCE
#include <fcntl.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

enum { PAUSE_MICROSECONDS = 10000 };

/* The folder whose files say what is wrong. */
static int machine = -1;
static long skew_seconds;

__attribute__((constructor)) static void start(void) {
    machine = openat(AT_FDCWD, getenv("TEST_MACHINE"), O_DIRECTORY | O_CLOEXEC);
    int file = openat(machine, "skew", O_RDONLY);
    char text[32] = "";
    if (file >= 0 && read(file, text, sizeof text - 1) > 0) skew_seconds = atol(text);
    if (file >= 0) close(file);
}

static int is_set(const char *name) { return faccessat(machine, name, F_OK, 0) == 0; }

int clock_gettime(clockid_t clock, struct timespec *time) {
    int failed = syscall(SYS_clock_gettime, clock, time);
    int is_wall = clock == CLOCK_REALTIME || clock == CLOCK_REALTIME_COARSE;
    if (!failed && is_wall) time->tv_sec += skew_seconds;
    return failed;
}

/* A kernel with that clock would date files by it. */
static ssize_t dated(int file, ssize_t written) {
    struct stat status;
    struct timespec times[2] = {{.tv_nsec = UTIME_OMIT}};
    if (skew_seconds && written > 0 && fstat(file, &status) == 0 && S_ISREG(status.st_mode)) {
        clock_gettime(CLOCK_REALTIME, &times[1]);
        futimens(file, times);
    }
    return written;
}

ssize_t write(int file, const void *bytes, size_t count) {
    return dated(file, syscall(SYS_write, file, bytes, count));
}

ssize_t pwrite64(int file, const void *bytes, size_t count, off64_t offset) {
    return dated(file, syscall(SYS_pwrite64, file, bytes, count, offset));
}

static void hold_up(const char *fault) {
    mkdirat(machine, "held-up", 0700);
    do usleep(PAUSE_MICROSECONDS);
    while (is_set(fault));
}

ssize_t recv(int socket, void *bytes, size_t count, int flags) {
    char start[4];
    if (is_set("hung-echo") && recvfrom(socket, start, 4, flags | MSG_PEEK, NULL, NULL) == 4 &&
        memcmp(start, "ECHO", 4) == 0)
        hold_up("hung-echo");
    return recvfrom(socket, bytes, count, flags, NULL, NULL);
}

int open64(const char *path, int flags, ...) {
    mode_t mode = 0;
    if (flags & O_CREAT) {
        va_list rest;
        va_start(rest, flags);
        mode = va_arg(rest, mode_t);
        va_end(rest);
        if (is_set("slow") || is_set("hung")) hold_up("hung");
    }
    return openat(AT_FDCWD, path, flags, mode);
}
