// A dense Joseph filter in plain loops, as one would write it for a board. It has no
// gaps, gates or checks. "plain.h" gives the sizes N and M and the matrices; R is diagonal.
#include "plain.h"

void plain_init(plain_filter *f)
{
    for (int i = 0; i < N; i++) {
        f->x[i] = 0;
        for (int j = 0; j < N; j++) f->P[i][j] = i == j;
    }
}

int plain_predict(plain_filter *f, const float *u, float dt)
{
    float x[N], FP[N][N];
    for (int i = 0; i < N; i++) {
        x[i] = 0;
        for (int j = 0; j < N; j++) {
            float sum = 0;
            for (int k = 0; k < N; k++) sum += F[i][k] * f->P[k][j];
            FP[i][j] = sum;
            x[i] += F[i][j] * f->x[j];
        }
    }
    for (int i = 0; i < N; i++) {
        f->x[i] = x[i];
        for (int j = i; j < N; j++) {
            float sum = Q[i][j];
            for (int k = 0; k < N; k++) sum += FP[i][k] * F[j][k];
            f->P[i][j] = f->P[j][i] = sum;
        }
    }
    return 0;
}

int plain_update_z(plain_filter *f, const float *z, const float *u)
{
    for (int c = 0; c < M; c++) {
        float Ph[N], K[N], variance = R[c][c], e = z[c];
        for (int i = 0; i < N; i++) {
            Ph[i] = 0;
            for (int k = 0; k < N; k++) Ph[i] += f->P[i][k] * H[c][k];
            variance += H[c][i] * Ph[i];
            e -= H[c][i] * f->x[i];
        }
        const float precision = 1 / variance;
        for (int i = 0; i < N; i++) {
            K[i] = Ph[i] * precision;
            f->x[i] += K[i] * e;
        }
        // Joseph's form multiplied out, which is cheap but loses its rounding's benefit.
        for (int i = 0; i < N; i++) {
            for (int j = i; j < N; j++) {
                const float change = K[i] * (variance * K[j] - Ph[j]) - Ph[i] * K[j];
                f->P[i][j] = f->P[j][i] = f->P[i][j] + change;
            }
        }
    }
    return 0;
}

void plain_get_covariance(const plain_filter *f, float *P)
{
    for (int i = 0; i < N * N; i++) P[i] = f->P[i / N][i % N];
}
