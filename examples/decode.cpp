// Decodes coordinates with a model that qmdask has exported to HDF5, and prints the snapshot.
//
//     qmdask export model.zarr -o model.h5
//     c++ decode.cpp -o decode $(pkg-config --cflags --libs hdf5)
//     ./decode model.h5 0.5 -1.0 0.25
//
// It takes real models with a polynomial feature map. docs/export.md has the kernel's formula.

#include <hdf5.h>

#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <numeric>
#include <vector>

using Vector = std::vector<double>;

static bool has(hid_t file, const char *name) { return H5Lexists(file, name, H5P_DEFAULT) > 0; }

static void require(bool condition, const char *message) {
    if (!condition) {
        std::fprintf(stderr, "%s\n", message);
        std::exit(1);
    }
}

// A dataset's values, one row after another. An absent dataset has none.
static Vector values(hid_t file, const char *name) {
    if (!has(file, name)) return {};
    hid_t dataset = H5Dopen2(file, name, H5P_DEFAULT), space = H5Dget_space(dataset);
    Vector out(H5Sget_simple_extent_npoints(space));
    herr_t status = H5Dread(dataset, H5T_NATIVE_DOUBLE, H5S_ALL, H5S_ALL, H5P_DEFAULT, out.data());
    require(status >= 0, "The model is complex, or its file is damaged.");
    H5Sclose(space);
    H5Dclose(dataset);
    return out;
}

// A square matrix times a vector.
static Vector times(const Vector &matrix, const Vector &x) {
    Vector out(x.size());
    for (size_t i = 0; i < x.size(); ++i)
        out[i] = std::inner_product(x.begin(), x.end(), matrix.begin() + i * x.size(), 0.0);
    return out;
}

// The features after the guard, which damps them only beyond the training data.
static Vector guarded(const Vector &h, const Vector &whitening, const Vector &colouring, double limit) {
    Vector u = times(whitening, h);
    const double leverage = std::inner_product(u.begin(), u.end(), u.begin(), 0.0);
    if (leverage <= limit) return h;
    const double b = 1 + (limit - 1) * limit / leverage;
    double c = 0;
    for (double &part : u) {
        c += part * part;
        if (c > b) part *= b / c;
    }
    return times(colouring, u);
}

int main(int count, char **arguments) {
    require(count > 2, "Give the model's file, and then its r coordinates.");
    hid_t file = H5Fopen(arguments[1], H5F_ACC_RDONLY, H5P_DEFAULT);
    require(file >= 0 && has(file, "exponents"), "That file is no export of qmdask.");
    require(!has(file, "kernel_centres"), "This example does not decode kernel models.");
    Vector mean = values(file, "mean"), basis = values(file, "basis");
    Vector weights = values(file, "weights"), exponents = values(file, "exponents");
    Vector trend = values(file, "feature_trend"), limit = values(file, "guard_limit"), z;
    Vector whitening = values(file, "guard_whitening"), colouring = values(file, "guard_colouring");
    H5Fclose(file);

    for (int i = 2; i < count; ++i) z.push_back(std::atof(arguments[i]));
    const size_t n = mean.size(), r = basis.size() / n, p = weights.size() / n;
    require(z.size() == r, "The model has another number of coordinates.");

    Vector h(p, 1.0);
    for (size_t j = 0; j < p; ++j) {
        for (size_t i = 0; i < r; ++i) h[j] *= std::pow(z[i], exponents[j * r + i]);
        if (trend.empty()) continue;
        h[j] -= trend[j * (r + 1)];
        for (size_t i = 0; i < r; ++i) h[j] -= trend[j * (r + 1) + 1 + i] * z[i];
    }
    if (!limit.empty()) h = guarded(h, whitening, colouring, limit[0]);
    for (size_t row = 0; row < n; ++row) {
        double s = mean[row];
        for (size_t i = 0; i < r; ++i) s += basis[row * r + i] * z[i];
        for (size_t j = 0; j < p; ++j) s += weights[row * p + j] * h[j];
        std::printf("%.17g\n", s);
    }
}
