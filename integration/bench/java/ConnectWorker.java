import java.io.IOException;
import java.io.OutputStream;

import org.apache.kafka.connect.cli.ConnectStandalone;

/** Kafka Connect's own standalone worker, which ends when its standard input does. */
public final class ConnectWorker {
    public static void main(String[] args) {
        Thread watcher = new Thread(() -> {
            try {
                System.in.transferTo(OutputStream.nullOutputStream());
            } catch (IOException e) {
                e.printStackTrace();
            }
            Runtime.getRuntime().halt(0);
        });
        watcher.setDaemon(true);
        watcher.start();
        ConnectStandalone.main(args);
    }
}
