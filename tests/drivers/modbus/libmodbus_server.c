/* A device made of libmodbus, with ten entries in each table.
 * With no argument it listens on a free loopback port; with one, on that serial port.
 * It prints the TCP port (or 0) when ready, and holding registers 0 and 1 after each request. */
#include <modbus/modbus.h>
#include <netinet/in.h>
#include <stdio.h>

int main(int argc, char **argv) {
    modbus_mapping_t *tables = modbus_mapping_new(10, 10, 10, 10);
    tables->tab_input_registers[0] = 0x41CC; /* 25.5 */
    tables->tab_input_registers[2] = (uint16_t)-5;
    tables->tab_input_bits[8] = 1;

    modbus_t *line =
        argc > 1 ? modbus_new_rtu(argv[1], 19200, 'N', 8, 1) : modbus_new_tcp("127.0.0.1", 0);
    int listener = -1;
    struct sockaddr_in address = {0};
    socklen_t size = sizeof address;
    if (argc > 1) {
        if (modbus_set_slave(line, 1) || modbus_connect(line)) return 1;
    } else {
        listener = modbus_tcp_listen(line, 1);
        if (getsockname(listener, (struct sockaddr *)&address, &size)) return 1;
    }
    setbuf(stdout, NULL);
    printf("%d\n", ntohs(address.sin_port));
    if (listener >= 0 && modbus_tcp_accept(line, &listener) < 0) return 1;

    uint8_t request[MODBUS_MAX_ADU_LENGTH];
    for (int length; (length = modbus_receive(line, request)) > 0;) {
        modbus_reply(line, request, length, tables);
        printf("%04X %04X\n", tables->tab_registers[0], tables->tab_registers[1]);
    }
    return 0;
}
