% Writes the octave_*.mat files beside it: octave --no-gui make_octave_files.m
randn("state", 1);
L = 8; M = 5; B = 3; N = 14; sigma2 = 1e-13;
S = (randn(L, N) + 1i * randn(L, N)) / sqrt(2 * L);
Beta = 1e-10 * (1 + abs(randn(N, B)));
active = [2 7 14];
Y = zeros(L, M, B);
for b = 1:B
  H = (randn(3, M) + 1i * randn(3, M)) / sqrt(2);
  W = (randn(L, M) + 1i * randn(L, M)) * sqrt(sigma2 / 2);
  Y(:, :, b) = S(:, active) * diag(sqrt(Beta(active, b))) * H + W;
end
Adjacency = sparse([0 1 0; 1 0 1; 0 1 0]);
save -v7 octave_workspace.mat Y S Beta sigma2 active Adjacency
save -text octave_text.mat sigma2
run_1.y = {single(Y(:, :, 1)), single(Y(:, 1:4, 2)), single(Y(:, :, 3))};
run_1.pilots = S;
run_1.noise_power = sigma2;
run_1.active = ismember((1:N)', active);
run_1.ap_positions = [0, 100i, 100];
run_1.ap_names = {"north", "=south", "007"};
save -v6 octave_struct.mat run_1
