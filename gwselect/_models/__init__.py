"""The models: how each fits, predicts, is held out, describes itself and is saved."""
