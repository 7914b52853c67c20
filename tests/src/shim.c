/* Loaded by LD_PRELOAD into a test and its daemons. Each fault is on while the directory
 * $CTDB_TEST_SANDBOX has a file of its name. */

#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))

static bool is_on(const char *fault)
{
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/%s", getenv("CTDB_TEST_SANDBOX"), fault);
    return access(path, F_OK) == 0;
}

/* Each use of the shared storage starts by opening a file there. */
int open64(const char *path, int flags, ...)
{
    va_list rest;
    va_start(rest, flags);
    mode_t mode = flags & O_CREAT ? va_arg(rest, mode_t) : 0;
    va_end(rest);

    if (strstr(path, "/vnnmap")) {
        while (is_on("hung"))
            usleep(10000);
        /* A file server holds writers up while a dead host has a delegation on the map file. */
        bool is_map = strcmp(strrchr(path, '/'), "/vnnmap") == 0;
        while (is_map && (flags & O_ACCMODE) != O_RDONLY && is_on("delegated"))
            usleep(10000);
        if ((flags & O_ACCMODE) != O_RDONLY && is_on("read-only")) {
            errno = EROFS;
            return -1;
        }
    }
    return REAL(open64)(path, flags, mode);
}

int clock_gettime(clockid_t clock, struct timespec *time)
{
    int result = REAL(clock_gettime)(clock, time);
    if (clock == CLOCK_REALTIME || clock == CLOCK_REALTIME_COARSE)
        time->tv_sec += 3600 * (is_on("ahead") - is_on("behind"));
    return result;
}

/* This is what a daemon without privilege gets where net.core.wmem_max has its usual value. */
int setsockopt(int fd, int level, int name, const void *value, socklen_t length)
{
    const int usual = 212992;
    if (level == SOL_SOCKET && (name == SO_SNDBUF || name == SO_SNDBUFFORCE) && is_on("small-buffers"))
        return REAL(setsockopt)(fd, level, SO_SNDBUF, &usual, sizeof usual);
    return REAL(setsockopt)(fd, level, name, value, length);
}
