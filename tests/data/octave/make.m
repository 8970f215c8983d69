% Writes the files in this folder. Run it here with: octave make.m
% A value depends on its indices alone, so a test can compute it again.
[user, sample] = ndgrid(1:3, 1:5);
signal = 100 + 10 * user + sample;
[receiver, transmitter, sample] = ndgrid(1:3, 1:3, 1:5);
interference = receiver + 0.1 * transmitter + 0.01 * sample;
noise = 0.5;
res.signal = signal;
res.links.interference = interference;
res.label = "uplink";
cells = {signal(:, 1), signal(:, 2)};
thin = sparse(signal);
narrow = single(signal);

save_header_format_string("# Created by Octave");
names = {"signal", "interference", "noise", "res", "cells", "thin", "narrow"};
save("-v6", "v6.mat", names{:});
save("-v7", "v7.mat", names{:});
save("-hdf5", "hdf5.mat", names{:});
save("-binary", "binary.mat", "signal", "interference");
save("-zip", "zip.mat", "signal", "interference");
save("-text", "text.mat", "signal", "interference");
