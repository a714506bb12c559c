# Any parameter may be a list, such as T=[20,40,60]; every combination is computed.
K: 40
M: 51
M_grid: 64
T: 60
L_grid: 20
L: null                    # RIS elements, if fewer than L_grid
lambda_S: 0.05
lambda_G: 0.1
tau_S: 1.0
tau_G: 1.0
tau_H0: 1.0
tau_X: 1.0
noise_var: 100.0
start: uninformed          # or informed
target_db: null            # print the shortest T that reaches this error instead
output: null               # also write the table to this CSV file
