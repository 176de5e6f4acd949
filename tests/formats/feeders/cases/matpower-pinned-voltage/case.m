function mpc = pinned
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [1 3 0 0 0 0 1 1 0 11 1 1 1; 2 1 1 0.2 0 0 1 1 0 11 1 1 1];
mpc.gen = [1 0 0 10 -10 1 10 1 10 0];
mpc.branch = [1 2 0.01 0.01 0 0 0 0 0 0 1];
