function mpc = kinds
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [1 3 0 0 0 0 1 1 0 11 1 1 1; 2 1 1 0.2 0 0 1 1 0 11 1 1.1 0.9];
mpc.gen = [1 0 0 0 0 1 10 1 0.2 0; 1 0 0 9 -9 1 10 1 9 0];
mpc.branch = [1 2 0.01 0.01 0 0 0 0 0 0 1 -360 360];
mpc.gencost = [2 0 0 2 0 0; 2 0 0 2 70 0];
mpc.genfuel = {'solar'; 'unknown'};
