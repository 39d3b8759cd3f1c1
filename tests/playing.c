// Takes commands on its input, and answers each with its status, whether the filter is
// as it was, t, nis, x and P. Arguments lie in memory of just their size, so that the
// sanitizer sees a read past them. "names.h" binds it to one model.
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "names.h"

static real *read_array(size_t *count)
{
    if (scanf("%zu", count) != 1) {
        exit(2);
    }
    real *array = *count ? malloc(*count * sizeof(real)) : NULL;
    for (size_t i = 0; i < *count; i++) {
        double value;
        if (scanf("%lf", &value) != 1) {
            exit(2);
        }
        array[i] = (real)value;
    }
    return array;
}

int main(void)
{
    filter *f = malloc(sizeof *f), before;
    real *P = malloc(ERRORS * ERRORS * sizeof(real));
    char command;
    int sensor;
    alarm(120); // so that a filter that hangs fails its test
    memset(f, 0xAB, sizeof *f);
    NAMED(init)(f);
    while (scanf(" %c %d", &command, &sensor) == 2) {
        size_t count, others;
        real *first = read_array(&count), *u = read_array(&others);
        int status = 0;
        memcpy(&before, f, sizeof *f);
        if (command == 'p') {
            status = NAMED(predict)(f, u, first[0]);
        } else if (command == 'u') {
            status = updates[sensor](f, first, u);
        } else if (command == 'P') {
            status = NAMED(set_covariance)(f, first);
        } else if (count) {
            void *field = command == 'x' ? f->x : command == 't' ? &f->t : (void *)&f->params;
            memcpy(field, first, count * sizeof(real));
        }
        free(first);
        free(u);
        NAMED(get_covariance)(f, P);
        printf("%d %d %zu", status, !memcmp(&before, f, sizeof *f), sizeof *f);
        printf(" %.17g %.17g", (double)f->t, (double)f->nis);
        for (int i = 0; i < STATES + ERRORS * ERRORS; i++) {
            printf(" %.17g", (double)(i < STATES ? f->x[i] : P[i - STATES]));
        }
        printf("\n");
        fflush(stdout);
    }
    free(f);
    free(P);
    return 0;
}
